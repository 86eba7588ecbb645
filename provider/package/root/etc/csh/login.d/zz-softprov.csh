# Applies the user's ~/.software.
if ( -x /usr/bin/softprov && -r /var/lib/softprov/software-env.csh ) then
  source /var/lib/softprov/software-env.csh
endif
