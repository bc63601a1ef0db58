"""The third step: forwards, volatilities and cleaning."""
