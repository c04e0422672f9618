"""The README's tables, on Sionna links that anyone can draw again."""
