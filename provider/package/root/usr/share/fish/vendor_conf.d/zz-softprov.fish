# Applies the user's ~/.software.
if test -r /var/lib/softprov/software-env.fish
    source /var/lib/softprov/software-env.fish
end
