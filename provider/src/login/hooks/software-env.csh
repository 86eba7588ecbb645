# The hook for tcsh. BSD's csh reads the same startup files, and must pass through unharmed.
if ( $?tcsh ) then
  set _softprov_body = @ROOT@/login/hook.tcsh
  source @ROOT@/login/plainly.csh
endif
