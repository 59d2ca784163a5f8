"""Does a model keep the days and weeks of its trace?"""
