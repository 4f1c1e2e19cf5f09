"""Users' files as they are saved: decoding, tables, and errors that name the place."""
