"""From rows to factor tables, and the kernel that sums the latent class out of them."""
