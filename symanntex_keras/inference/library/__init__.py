"""The laws that textbooks teach, as text in the files beside this one."""
