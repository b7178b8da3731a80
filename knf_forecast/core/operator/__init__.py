"""The third stage: a Koopman operator over the channels and the past covariates.

`operator.py` has the global operator, and `feedback.py` fits it to one lookback and blends it into
the network's forecast. Least squares fits it in `regression/operator_fit.py`.

Shapes use these letters: B windows, N states in each, L steps, H steps ahead, and C columns, which
are the channels and then the past covariates.
"""
