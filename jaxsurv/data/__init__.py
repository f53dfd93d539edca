"""From a formula and a frame to checked arrays. Every method passes through here."""
