"""What a twin expects of the next epoch, and how it corrects that with pilots."""
