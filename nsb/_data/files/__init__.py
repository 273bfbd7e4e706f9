"""The first stage: a file becomes a Sheet, which remembers where its rows stand. Writers go the other way."""
