"""The commands that run models on channels or on recorded pilots, with their scores and reports."""
