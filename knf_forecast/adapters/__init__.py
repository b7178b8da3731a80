"""The two estimators: convert in, call the core, convert out."""
