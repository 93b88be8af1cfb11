"""How far an estimate can be trusted, and how well it fits some rows."""
