"""Why the model forecasts what it does, and how forecastable the data is."""
