"""A blind survey of random links, pilots and radios."""
