# shellcheck shell=sh disable=SC1091,SC2034
# The user's commands in sh-like shells. This file is copied into the scripts that define them.
resoft() { _softprov resoft "$@"; }
software() { _softprov software "$@"; }
softenv() { _softprov softenv "$@"; }
soft() { _softprov soft "$@"; }
# zsh can be told to warn of a variable that a function sets.
_softprov() { { _softprov_body=@ROOT@/login/commands.sh; } 2>/dev/null && . @ROOT@/login/plainly.sh; }
