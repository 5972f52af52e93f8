"""Tables as people save them: bytes -> rows -> header and body -> columns -> roles -> `Table`."""
