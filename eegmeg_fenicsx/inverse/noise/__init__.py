"""The noise: whitening by what the user gives, and by what the default model finds."""
