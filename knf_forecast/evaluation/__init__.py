"""`compare`: a backtest of KNF beside other models on the same folds."""
