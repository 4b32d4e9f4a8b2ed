"""What a fit says about new rows: predictions, draws and forecasts."""
