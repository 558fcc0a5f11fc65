"""The horizontal grid."""
