# Stands in for the tools that a site had before softprov.
setenv FIRST old
setenv LAST old
setenv WHERE old
