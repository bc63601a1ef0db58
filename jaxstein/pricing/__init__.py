"""Transform to prices, implied volatilities and Greeks; variance products; simulation."""
