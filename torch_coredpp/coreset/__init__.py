"""What a built coreset is: its tables, its draws and its saved form."""
