"""One run on one mesh, from its start to the folder that it leaves."""
