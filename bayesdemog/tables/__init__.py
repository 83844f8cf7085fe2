"""Files and labels in, validated columns out."""
