"""Every policy for demand of one's own, which is data: a curve for each of the two demands."""
