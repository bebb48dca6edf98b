def glossary(*a): pass
