"""The search for whole numbers under limits on outputs, such as staff under service levels."""
