"""Files on disk: text as people save it, and the output folder."""
