"""A site's side of a survey: disjoint blocks of rows, each fitted and audited alone."""
