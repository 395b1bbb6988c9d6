"""One signal from several measurements of it, some of them false (Gelb and Scarnati 2018)."""
