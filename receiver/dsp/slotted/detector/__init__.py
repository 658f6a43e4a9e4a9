"""MMV-AMP: a posterior over each user's symbols."""
