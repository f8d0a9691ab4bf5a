"""Tables from files as people save them: every row is data, or is named in a message."""
