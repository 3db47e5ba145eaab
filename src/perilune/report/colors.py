"""Okabe and Ito's palette, which colour-blind readers can tell apart."""

PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = PALETTE
GREY, BLACK = "#8A8A8A", "#111111"
