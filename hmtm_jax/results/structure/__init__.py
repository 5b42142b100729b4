"""The regimes given one set of breaks: their geometry, their groups, and what changed between them."""
