"""Array helpers that know nothing of costs, forecasts or policies."""
