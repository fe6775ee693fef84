"""One site's own watch on its coverage, group by group and period by period."""
