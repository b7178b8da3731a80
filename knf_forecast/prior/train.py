"""The released name of the command `python -m knf_forecast.pretraining.train`."""

from knf_forecast.pretraining.train import main, train

__all__ = ["main", "train"]

if __name__ == "__main__":
    main()
