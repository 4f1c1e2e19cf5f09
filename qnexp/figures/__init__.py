"""Plain tables in, pictures out. Only this knows matplotlib."""
