"""Make channels, and sound them with pilots."""
