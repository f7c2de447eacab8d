"""Turn the rows of an angle table into conformations of one molecule."""
