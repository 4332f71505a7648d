"""The shapes of lesions, and how they are drawn on a grid."""
