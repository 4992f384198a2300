"""Reading gates, and saving and loading results."""
