# shellcheck shell=sh
# Stands in for the tools that a site had before softprov.
export FIRST=old LAST=old WHERE=old
