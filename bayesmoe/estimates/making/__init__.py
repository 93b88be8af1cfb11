"""Making a tree of estimates: by fitting, from given values, or by drawing."""
