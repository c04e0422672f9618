"""The pilot operator and the angle-delay grid."""
