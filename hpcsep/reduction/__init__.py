"""One unit from raw power to cleaned bands, and the filters on a merged scan."""
