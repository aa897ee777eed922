"""Staffing by simulation: the cheapest plan or roster that gives every interval its service.

A general search learns one variable at a time. Here one call measures every interval, and staff
mostly affect their own interval and the next few. So all of them can change at once.

    iterative   a rough plan from any start (Feldman, Mandelbaum, Massey and Whitt, 2008)
    regression  each interval's service as a linear function of the staff near it in time
    program     the integer program on those cuts (Atlason, Epelman and Henderson, 2004 and 2008;
                Cezik and L'Ecuyer, 2008), which also handles shifts and several skills
    search      the loop that joins them, and the safety margins
"""
