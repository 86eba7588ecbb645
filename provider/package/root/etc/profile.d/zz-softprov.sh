# shellcheck shell=sh disable=SC1091
# Applies the user's ~/.software. Its name sorts late, since it must follow all that sets PATH.
if [ -x /usr/bin/softprov ] && [ -r /var/lib/softprov/software-env.sh ]; then
  . /var/lib/softprov/software-env.sh
fi
