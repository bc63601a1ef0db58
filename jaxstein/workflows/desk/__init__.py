"""What is done with a saved fit: prices, a book's risk, and exports."""
