"""Returns an instance of a class that its parent does not have."""

import tasksupport


class Word:
    def __init__(self, text):
        self.text = text

    def shout(self):
        return self.text.upper()


tasksupport.finalize(Word("hive"))
