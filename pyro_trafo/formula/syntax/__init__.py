"""The text of a formula: parsing it, and the expressions and lags that it holds."""
