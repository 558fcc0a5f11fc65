"""The cycle of forecast and analysis, its windows, its health checks and stored runs."""
