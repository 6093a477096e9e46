"""The words in which files speak of themselves, a topic to a module."""
