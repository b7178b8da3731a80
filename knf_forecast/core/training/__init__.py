"""The stages of a fit, in plain torch: what is held out, what is learned, and what is kept."""


class DivergenceError(RuntimeError):
    """Training made the forecasts non-finite or far worse."""

    def __init__(self, symptom: str) -> None:
        super().__init__(
            f"Training diverged: {symptom}. Lower the learning rate, or leave it at its default "
            "(`optimizer_kwargs={'lr': ...}` in darts, `learning_rate` in sktime)."
        )
