"""The report that opens in a browser."""
