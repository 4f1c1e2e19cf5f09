"""The work behind the commands that take a config. They load late, so that --help is quick."""
