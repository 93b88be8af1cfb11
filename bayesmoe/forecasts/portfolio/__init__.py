"""The distribution of a whole book's total loss."""
